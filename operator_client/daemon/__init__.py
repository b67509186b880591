"""`airlane agent`: takes orders from a folder or standard input, books them and keeps their plans on disk."""
