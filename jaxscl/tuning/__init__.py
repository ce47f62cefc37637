"""Choosing a penalty's strength."""
