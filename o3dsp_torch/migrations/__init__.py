"""Turns what an earlier release stored into today's form, as it is opened.

Each step holds the numbers of its own time and imports none of today's, so that it never has to change.
"""
