"""Fixed effects that are absorbed, and never written out as dummies."""
