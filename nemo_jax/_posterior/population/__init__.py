"""The population step: how the scores and the noise are really distributed.

Both engines take them to be normal. Given a fit's functions, each subject's values are a likelihood
for its scores, and each row's error one for its noise. Mixtures of normals are fitted to those, by
group where groups differ. Nothing flows back to the functions, so it is a cut posterior (Plummer
2015).
"""
