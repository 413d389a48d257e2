# Each target sets up its own environment. Only Python 3.11 or later and make are needed.
PYTHON ?= python3

.PHONY: demo docs test lint benchmark robustness

demo: .venv-demo/ready
	.venv-demo/bin/rsqp compare configs/studies/demo.toml --out out/demo

docs: .venv/ready
	.venv/bin/sphinx-build --quiet --fail-on-warning --fresh-env docs out/docs
	@echo Open out/docs/index.html

test: .venv/ready
	.venv/bin/pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

benchmark: .venv/ready
	.venv/bin/python benchmarks/speed.py out/speed

robustness: .venv/ready
	.venv/bin/rsqp compare configs/studies/peers.toml --out out/peers

# The environments come without bytecode, so each new process would compile SciPy and Pyomo again.
unexport PYTHONDONTWRITEBYTECODE

PIP = $(@D)/bin/python -m pip install --quiet --no-compile

# uv is several times faster, but only pip reads pip's settings, such as a mirror.
# Of idaes-examples only a flowsheet is needed, and none of the notebook tools that it asks for.
.venv/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(PIP) uv
	$(@D)/bin/uv pip install --quiet --python $(@D) --editable '.[dev]' || $(PIP) --editable '.[dev]'
	$(PIP) --no-deps idaes-examples
	touch $@

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(PIP) --editable '.[plot]'
	touch $@
