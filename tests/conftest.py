"""Many tests use bare gRPC channels, which would go to a proxy that the developer's environment names."""

import os

os.environ["no_grpc_proxy"] = "localhost,127.0.0.1,::1"  # noqa: SIM112
