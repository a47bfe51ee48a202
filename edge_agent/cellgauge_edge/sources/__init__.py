"""Where an agent's samples come from: a log, or a feed of live readings."""
