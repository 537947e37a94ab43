"""Preparations, which turn cleaned trials into the tensors that a network takes.

``base`` defines their interface, and ``alignment`` aligns subjects before them. This package is private.
"""
