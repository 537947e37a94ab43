"""Where and how torch runs: devices, threads and its global defaults. Private."""
