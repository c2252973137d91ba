# SPDX-License-Identifier: GPL-2.0
# Builds what rust/ needs from C. The Kbuild file that includes this sets:
#   ochre_rust     the path of this folder
#   ochre_crate    its Rust object
#   ochre_helpers  its object of helpers.c

# The shims are called from Rust alone, so no header declares them.
CFLAGS_REMOVE_$(ochre_helpers) := -Wmissing-prototypes -Wmissing-declarations

ochre_bindings := rust/bindings_generated.rs
targets += $(ochre_bindings)

# libclang gets the flags that shape declarations; it does not know all of gcc's others.
ochre_bindgen_cflags = $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% -U% -std=% -m32 -m64 -mbig-endian -mlittle-endian -fms-% -fshort-wchar \
		-funsigned-char,$(KBUILD_CPPFLAGS) $(_c_flags) $(modkern_cflags)) \
	$(basename_flags) $(modname_flags) -Wp,-MMD,$(depfile) \
	--target=$(shell $(CC) $(CLANG_FLAGS) -dumpmachine) -w -fno-builtin -D__BINDGEN__

# A struct that `kernel::bindings` only declares has no size there, and would shift the fields after
# it. Lint checks the layouts, but for the alignment of coreboot's tables, which are read as bytes.
ifeq ($(CLIPPY),1)
ochre_bindgen_after = && sed -i -E 's/\["Alignment of lb_[^;]*;//g' $@
else
ochre_bindgen_flags = --no-layout-tests
endif

quiet_cmd_ochre_bindgen = BINDGEN $@
      cmd_ochre_bindgen = mkdir -p $(dir $@); \
	$(BINDGEN) $< $(shell grep -v '^\#' $(ochre_rust)/bindgen_parameters) -o $@ \
		$(ochre_bindgen_flags) -- $(ochre_bindgen_cflags) $(ochre_bindgen_after)

$(obj)/$(ochre_bindings): $(ochre_rust)/helpers.c $(ochre_rust)/bindgen_parameters FORCE
	$(call if_changed_dep,ochre_bindgen)

$(obj)/$(ochre_crate): $(obj)/$(ochre_bindings)
$(obj)/$(ochre_crate): export OCHRE_BINDINGS := $(abspath $(obj)/$(ochre_bindings))
