"""The general SOH models: generated lives of made-up makes, and the training on those and on measured lives."""
