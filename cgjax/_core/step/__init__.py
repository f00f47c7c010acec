"""The step: Algorithm 1 of Salleh and Alhawarat (2016). It knows nothing of the check or the metric."""
