"""The cloud service: it stores cycles, estimates SOH, sends capacity back, and answers REST."""
