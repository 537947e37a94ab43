"""All that is solved rather than trained: the decoders, their evidence and their share. Private."""
