"""The rules that choose the weight of a regularised non-negative least-squares fit."""
