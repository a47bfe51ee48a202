"""What the services share beyond the library: settings, the MQTT link, and running as a process."""
