"""What both ends of StreamBookings go by."""

ITEM_FIELDS = {"ComputePath": "compute_path", "ValidatePath": "validate_path", "ReportRefusal": "report_refusal"}
"""The calls that the stream carries, each with its field in an item and in a result."""
MESSAGE_BYTES = 2**20
"""Items or results share a message up to this size. A larger one travels alone."""
