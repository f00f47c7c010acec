"""The metric: the map P in d = −Pg + βd. Each file holds one, behind the protocol in `common/metric.py`."""
