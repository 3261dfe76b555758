"""The process image, and the gate that every write passes."""
