import pytest

from operator_client.pilot.height import HeightScale


def corrected_m(barometric_m, gnss_m, accuracy_m):
    scale = HeightScale()
    scale.rest(0, 500)
    for second in range(1, 40):
        scale.fly(second, 500 + gnss_m, accuracy_m, barometric_m, 0)
    return barometric_m * scale.value


def test_a_good_receiver_corrects_the_barometer_high_up():
    assert corrected_m(105, 100, accuracy_m=0.3) == pytest.approx(100, abs=0.1)


def test_a_poor_receiver_counts_for_little_near_the_ground():
    assert corrected_m(5, 9, accuracy_m=3) == pytest.approx(5, abs=0.1)
    assert corrected_m(5, 9, accuracy_m=0) == pytest.approx(5, abs=0.1)


def test_a_receiver_that_is_far_out_moves_the_aircraft_by_a_tenth_at_most():
    assert corrected_m(50, -200, accuracy_m=0.3) == pytest.approx(45)
