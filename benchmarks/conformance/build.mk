# Run from CmdStan's folder, which it leaves unchanged. Each program is evaluated at a few points
# only, so compiling is the cost: no optimisation, and one precompiled header.
PRECOMPILED_HEADERS = false
include makefile

QUICK = -O0 -w --param ggc-min-heapsize=4000000 -fmax-errors=3 -U_FORTIFY_SOURCE
.SECONDARY:

$(WORK)/header.hpp.gch:
	echo '#include <stan/model/model_header.hpp>' > $(WORK)/header.hpp
	$(COMPILE.cpp) $(QUICK) -x c++-header $(WORK)/header.hpp -o $@

$(WORK)/%.run: $(WORK)/%.cc $(WORK)/header.hpp.gch
	$(COMPILE.cpp) $(QUICK) -include $(WORK)/header.hpp $< -o $@.obj
	$(LINK.cpp) $@.obj $(LDLIBS) $(SUNDIALS_TARGETS) $(TBB_TARGETS) -o $@
	$(RM) $@.obj
