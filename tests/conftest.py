"""Many tests use bare gRPC channels, which would go to a proxy that the developer's environment names."""

import os

os.environ["no_grpc_proxy"] = "localhost,127.0.0.1,::1"  # noqa: SIM112


def pytest_make_parametrize_id(val, argname):
    """Zip and gzip data hold the time, and xdist refuses to run if its workers name the tests differently."""
    return argname if isinstance(val, bytes) else None
