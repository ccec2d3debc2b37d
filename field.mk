# The field benchmark: see benchmarks/README.md. `make field SYSTEM=glucose` runs one system, and
# FIELD_OPTIONS="--methods ours --runs 1" passes options on.
PYTHON ?= python3
FIELD_PINS := benchmarks/field/requirements
FIELD_PIP = $(@D)/bin/python -m pip install --quiet --constraint $(@D)/constraints.txt
FIELD_VENVS := main $(if $(SYSTEM),$(filter glucose,$(SYSTEM)),glucose)

.PHONY: field

field: $(FIELD_VENVS:%=.venv-field/%/installed)
	.venv-field/main/bin/python -m benchmarks.field $(if $(SYSTEM),--systems $(SYSTEM)) $(FIELD_OPTIONS)

.venv-field/main/installed: $(FIELD_PINS)/main-alone.txt

.venv-field/%/installed: $(FIELD_PINS)/%.txt pyproject.toml constraints.txt
	@echo "Installing simulators into $(@D), which takes several minutes the first time."
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	@# The simulators need their own Gymnasium and MuJoCo.
	grep -v -e '^gymnasium==' -e '^mujoco==' constraints.txt > $(@D)/constraints.txt
	$(FIELD_PIP) --requirement $<
	$(foreach pins,$(filter %-alone.txt,$^),$(FIELD_PIP) --no-deps --requirement $(pins))
	@touch $@
