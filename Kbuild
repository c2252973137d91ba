# SPDX-License-Identifier: GPL-2.0

ifneq ($(KBUILD_EXTMOD),)
# Kconfig does not run for an external module, so its choices are made here.
CONFIG_DRM_OCHRE := m
CONFIG_DRM_OCHRE_LEASES ?= $(if $(CONFIG_INPUT),y)
CONFIG_DRM_OCHRE_PROXY ?= $(if $(CONFIG_DRM_CLIENT),$(filter y,$(CONFIG_DRM_OCHRE_LEASES)))
CONFIG_DRM_OCHRE_VIRTIO ?= $(if $(CONFIG_VIRTIO),y)
CONFIG_DRM_OCHRE_3D ?= $(if $(CONFIG_VIRTIO_DMA_SHARED_BUFFER),$(CONFIG_DRM_OCHRE_VIRTIO))
CONFIG_DRM_OCHRE_BOCHS ?= $(if $(CONFIG_PCI),y)
CONFIG_DRM_OCHRE_FIRMWARE ?= $(if $(CONFIG_APERTURE_HELPERS),y)
# Its KUnit suite needs no Raspberry Pi.
CONFIG_DRM_OCHRE_RASPBERRYPI ?= $(if $(CONFIG_APERTURE_HELPERS),$(if \
	$(CONFIG_RASPBERRYPI_FIRMWARE)$(filter y,$(CONFIG_DRM_OCHRE_KUNIT_TEST)),y))
CONFIG_DRM_OCHRE_CAPTURE ?= $(if $(CONFIG_VIDEOBUF2_VMALLOC),y)
CONFIG_DRM_OCHRE_MONITORS ?= $(CONFIG_DRM_OCHRE_CAPTURE)

ochre_options := $(foreach option, \
	LEASES PROXY VIRTIO 3D BOCHS FIRMWARE RASPBERRYPI CAPTURE MONITORS KUNIT_TEST, \
	$(if $(filter y,$(CONFIG_DRM_OCHRE_$(option))),CONFIG_DRM_OCHRE_$(option)))
ccflags-y += $(addprefix -D,$(ochre_options))
rustflags-y += $(addprefix --cfg ,$(ochre_options))

ochre_missing := $(strip $(foreach option,RUST DRM DRM_KMS_HELPER DRM_GEM_SHMEM_HELPER, \
	$(if $(CONFIG_$(option)),,CONFIG_$(option))))
# Cleaning reads no configuration.
ifneq ($(and $(CONFIG_CC_VERSION_TEXT),$(ochre_missing)),)
$(error Ochre needs a kernel with $(ochre_missing))
endif
endif

obj-$(CONFIG_DRM_OCHRE) += ochre.o
ochre_rust := $(src)/rust
ochre_crate := ochre_main.o
ochre_helpers := rust/helpers.o
ochre-y := $(ochre_crate) $(ochre_helpers)

include $(ochre_rust)/bindings.mk
