"""skorch's loop, with our batches, optimizer and callbacks. It knows no model. Private."""
