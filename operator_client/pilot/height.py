"""Corrects the scale of a barometric height with GNSS.

Turning pressure into height takes the air's temperature, and ArduCopter uses the sensor's own, which is warmer.
Each 3 K makes 1%, so at 100 m an error of 5 m is usual: twice the envelope.
"""

import math

SCALE_DOUBT, LARGEST_SCALE_ERROR = 0.05, 0.10
UNSTATED_ACCURACY_M = 3.0
GNSS_LAG_S = 0.2
AVERAGING_S = 5.0


class HeightScale:
    """`value` is the true height above the take-off point over the autopilot's.

    It is the least-squares ratio of the two heights over the last few seconds, drawn towards 1 as far as the GNSS
    receiver doubts its own. So the barometer rules near the ground, and a good receiver higher up.
    """

    def __init__(self) -> None:
        self.value = 1.0
        self._ground_amsl_m: float | None = None
        self._product_m2 = self._square_m2 = 0.0
        self._time_s = -math.inf

    def rest(self, time_s: float, gnss_amsl_m: float) -> None:
        """Take a fix from the ground."""
        ground_m = gnss_amsl_m if self._ground_amsl_m is None else self._ground_amsl_m
        self._ground_amsl_m = ground_m + self._share(time_s, AVERAGING_S / 5) * (gnss_amsl_m - ground_m)
        self.value, self._product_m2, self._square_m2 = 1.0, 0.0, 0.0

    def fly(self, time_s: float, gnss_amsl_m: float, accuracy_m: float, height_m: float, climb_mps: float) -> None:
        """Take a fix from the air, with the autopilot's own height and climb."""
        if self._ground_amsl_m is None:
            return
        share, height_m = self._share(time_s, AVERAGING_S), height_m - climb_mps * GNSS_LAG_S
        self._product_m2 += share * (height_m * (gnss_amsl_m - self._ground_amsl_m) - self._product_m2)
        self._square_m2 += share * (height_m**2 - self._square_m2)
        doubt_m2 = ((accuracy_m or UNSTATED_ACCURACY_M) / SCALE_DOUBT) ** 2
        ratio = (self._product_m2 + doubt_m2) / (self._square_m2 + doubt_m2)
        self.value = min(max(ratio, 1 - LARGEST_SCALE_ERROR), 1 + LARGEST_SCALE_ERROR)

    def _share(self, time_s: float, averaging_s: float) -> float:
        """No one fix counts for more than a second, however long the gap before it."""
        span_s, self._time_s = min(time_s - self._time_s, 1.0), time_s
        return 1 - math.exp(-span_s / averaging_s)
