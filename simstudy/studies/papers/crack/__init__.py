"""Crack growth: when will a partly observed crack reach a given length? (Emdadi Fard 2018)"""
