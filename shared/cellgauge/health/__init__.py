"""State of health from cycle summaries: the networks' inputs, model folders, and the tracker that fuses estimates."""
