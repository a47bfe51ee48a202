"""What `demo` and `serve` share: running the services as processes on this machine."""
