# Read after CmdStan's own makefile, in its folder, which supplies the compiler and all its flags.
# The folder $AESTAN_BUILD has our sources, model.stan, and perhaps an earlier build's shim.o.

BUILD = "$$AESTAN_BUILD"
SHIM_FLAGS = -DSTAN_THREADS -fPIC -fvisibility=hidden -fvisibility-inlines-hidden
ifeq ($(OS),Linux)
  # Otherwise each step of autodiff would call the dynamic linker, to find its thread's tape.
  SHIM_FLAGS += -ftls-model=initial-exec
endif
# On macOS, CmdStan adds TBB's allocator, which cannot take over in a process that has started.
TBB_ALONE = $(firstword $(TBB_TARGETS))
LINK_SHIM = $(LINK.cpp) -shared -o $(BUILD)/model.library $(BUILD)/program.o $(BUILD)/shim.o
SOLVERS = $(sort $(SUNDIALS_CVODES) $(SUNDIALS_IDAS) $(SUNDIALS_KINSOL) $(SUNDIALS_NVECSERIAL))

.PHONY: aestan aestan-program aestan-shim

# CmdStan's archives of stiff solvers may not suit a shared library. They are then compiled again.
aestan: aestan-program aestan-shim $(SUNDIALS_TARGETS) $(TBB_ALONE)
	$(LINK_SHIM) $(LDLIBS) $(SUNDIALS_TARGETS) $(TBB_ALONE) || \
	$(LINK_SHIM) -w -fPIC $(CPPFLAGS_SUNDIALS) \
	  -include $(SUNDIALS)/include/stan_sundials_printf_override.hpp \
	  -x c $(SOLVERS:.o=.c) -x none $(LDLIBS) $(TBB_ALONE)

aestan-program:
	bin/stanc$(EXE) $(STANCFLAGS) --o=$(BUILD)/model.hpp $(BUILD)/model.stan
	$(COMPILE.cpp) $(SHIM_FLAGS) -o $(BUILD)/program.o $(BUILD)/program.cpp

aestan-shim:
	test -f $(BUILD)/shim.o || $(COMPILE.cpp) $(SHIM_FLAGS) -o $(BUILD)/shim.o $(BUILD)/shim.cpp
