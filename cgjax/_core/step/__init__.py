"""The step: Algorithm 1 of Salleh and Alhawarat (2016). It knows nothing of reviews, or of which metric is in force."""
