"""All that exists only for earlier releases: their files, modules and arguments. Private."""
