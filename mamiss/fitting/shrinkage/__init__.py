"""Fits with a penalty: ridge, sparse and smooth."""
