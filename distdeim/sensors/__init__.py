"""Sensor placement by Bayesian A-optimal design, and the estimate of a field from the readings.

In the order in which ``place`` uses the modules:

- ``snapshot_svd`` turns an SVD of the snapshots into ``modes``, the basis of the field.
- ``posterior`` is the Gaussian model of the field, and gives the gain of one more sensor.
- ``validation`` chooses the prior and measures the error, on the ``folds``.
- ``greedy`` picks the sensors among the ``sites`` that the constraints allow.
- ``design`` drives the validation and the search.
- ``reliability`` warns where its figures may not hold, and ``baselines`` compares them with others.

A network rebuilds fields with ``estimate``, checks its readings with ``plausibility``, and measures
its error on new snapshots with ``scoring``.

``whole_groups`` uses the same search for ``select`` with ``group``.
"""
