"""Terms that are an age loading times an index, as in the Lee-Carter model."""
