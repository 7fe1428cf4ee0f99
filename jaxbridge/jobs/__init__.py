"""Jobs described by a command line or a config file."""
