"""Turns a user's function into a program that can be compared, cached and differentiated."""
