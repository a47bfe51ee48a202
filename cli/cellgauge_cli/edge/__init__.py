"""The command `edge`: its settings, the pack that they describe, running its agent, and checking its source."""
