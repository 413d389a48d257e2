"""How the space is split into a range part and a null-space part."""
