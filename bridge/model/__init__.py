"""The words that all parts share. Nothing here imports another part of the bridge."""
