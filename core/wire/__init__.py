"""The airlane.v1 messages (`generated`), and codecs between them and core values.

Each `encode_x(value)` returns a message, or fills the one passed as `into`, which saves a copy. Each
`decode_x(message)` returns a checked value or raises `InvalidInput`.
"""
