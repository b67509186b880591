"""The UAS Service Supplier: gRPC service, admission, live operations, store and web page."""
