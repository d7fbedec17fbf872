"""The Remez exchange on the real line, in O(r²) steps."""
