"""What a fit decides and learns, with no knowledge of an estimator. Private."""
