# Read by PETSc's make through MAKEFILES. Optimizing the parts of PETSc that neither bsempi nor SLEPc's solvers spend
# time in would double the length of the first set-up.
UNOPTIMIZED := dm snes ts tao ml sys/classes vec/is mat/graphops mat/impls/baij mat/impls/sell mat/impls/maij \
	mat/impls/kaij mat/impls/is ksp/ksp/utils ksp/pc/impls/bddc ksp/pc/impls/patch
$(foreach part,$(UNOPTIMIZED),$(eval arch-python/obj/src/$(part)/%.o: PCC_FLAGS += -O0))
arch-python/obj/src/mat/impls/sbaij/%.o: PCC_FLAGS += -Og
