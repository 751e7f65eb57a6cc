"""Results and checkpoints in storage.

``result_format`` defines what a stored result holds. ``output`` writes one, using ``work_folder``
for its temporary files and ``claim`` to keep other jobs out. Algorithms see only ``checkpoints``.
"""
