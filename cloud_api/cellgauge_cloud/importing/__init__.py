"""Adding old logs to a pack's record: spooling an upload, reading it in another process, and storing its cycles."""
