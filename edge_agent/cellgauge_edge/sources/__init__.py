"""Where an agent's samples come from: a log, or a feed of live readings.

A live source is a chain. A `Feed` gives named values, `Roles` maps the names to slots, `Assembler` gathers the slots
into frames, `Wiring` makes a row of each frame, and `LiveSource` hands the rows on as samples.
"""
