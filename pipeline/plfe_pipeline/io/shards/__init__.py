"""How an array is cut into shards, their bytes, and which of them are finished."""
