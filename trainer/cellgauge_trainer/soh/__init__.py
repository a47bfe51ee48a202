"""SOH models: their examples, their training, and the rule for promoting one."""
