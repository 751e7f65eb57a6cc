# The checks of `make lint`, before each commit. The hooks run the tools of the active environment,
# which needs the dev extra, so that they have the versions that CI has. Enable them with:
#     pre-commit install
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude --fix
        language: system
        types_or: [python, jupyter]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
        require_serial: true
      - id: mypy
        name: mypy
        entry: mypy --strict distdeim
        language: system
        files: ^(distdeim/.*\.py|pyproject\.toml)$
        pass_filenames: false
      - id: import-linter
        name: imports point down
        entry: lint-imports --no-cache
        language: system
        files: ^(distdeim/.*\.py|pyproject\.toml)$
        pass_filenames: false
      - id: docstrings
        name: public docstrings
        entry: python .ci/docstrings.py
        language: system
        files: ^distdeim/.*\.py$
        pass_filenames: false
      - id: conflict-markers
        name: no conflict markers
        entry: "^(<{7}|>{7}) "
        language: pygrep
        types: [text]
