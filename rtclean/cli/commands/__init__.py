"""One thin file for each command. Each gives its help, `add_arguments` and `execute`."""
