# SPDX-License-Identifier: GPL-2.0
# The ways in. The work is done by tools/, and the module is described by Kbuild.

define HELP
make run            kmscube on each of two leased heads: in windows, or saved as out/screen.png
make vm             a root shell in the guest or, with CMD='...', that command line
make test           lint, unit tests, KUnit, the guest tests on each backend, and IGT's core
make test-all       the same, and the slow suites: desktops, debug kernel, all IGT, power, arm64;
                    SUITES='power debug' picks some, JOBS=2 is the number of machines at a time
make test-release   packages, a newcomer's first run, the C drivers, further page sizes and soaks
make check          the guest tests on one machine; TESTS='part-of-a-name --slow --verbose'
make kunit          the KUnit suites
make igt            IGT on one machine; TESTS='part-of-a-name', PARAMS=overlays=2 adds the planes'
                    programs
make bench          Ochre beside the kernel's C drivers
make lint           rustfmt, clippy, shellcheck, checkpatch and the manual; make fmt reformats
make docs           the manual and the API of rust/, as web pages in out/docs
make module         out/ochre.ko for KERNEL
make KDIR=DIR       ochre.ko for the prepared kernel in DIR, with this machine's compilers
make build          ochre.ko for KDIR or the running kernel, and ochrectl, with the same compilers
make install        install both, below DESTDIR and PREFIX=/usr/local; make uninstall removes them;
                    DKMS=1 leaves the module to DKMS; SIGN_KEY=FILE SIGN_CERT=FILE sign it
make deb            Debian packages, in out/; one has the finished module for Debian's newest kernel,
                    or for KVER=RELEASE
make in-tree KSRC=DIR   add Ochre to the kernel source in DIR
make rust-analyzer  rust-project.json, for the module
make clean          remove this checkout's build products; make distclean, the whole cache too

The machine of run, vm, check and igt:
  DEVICE=virtio     or virtio-vga, virtio-mmio, virtio-swiotlb, virtio-iommu, vhost-user,
                    bochs, bochs-display, secondary-vga, uefi, vesa; qxl, with DRIVER=upstream;
                    or a 3D host: virtio-gl, virtio-vga-gl, or virtio-venus for Vulkan too; or none
  ARCH=x86_64       or arm64, with virtio, virtio-mmio, bochs-display or uefi; also for module, deb,
                    kunit and bench. DEVICE=simplefb and DEVICE=raspi imply it
  PAGES=4k          or 16k, on arm64
  HEADS=1           up to 16 on virtio, all connected (2 for run, check and igt)
  CARDS=1           up to 4 virtio devices
  SIZE=1024x768     the preferred mode; DEPTH=32 is the bits per pixel on vesa
  DRIVER=ochre      or upstream, the kernel's C driver; proxy, the same behind Ochre;
                    sample, the one in samples/; or none
  PARAMS=           module parameters
  KERNEL=fast       or debug, or debian, which also takes KVER=RELEASE
  KSRC=PATH         the kernel's tarball or tree, in place of Debian's source
  KERNEL_ARGS=      appended to the kernel's command line
  IMAGE=full        or base, which is quicker to make but has no compositors or players;
                    or desktop, which boots systemd and GDM, and has GNOME Shell and KWin
  SHARE=DIR         seen at /share
  QEMU_ARGS=        appended to QEMU's
  ACCEL=            tcg keeps it off KVM; with icount, the guest's clock counts instructions
  TIMEOUT=SECONDS   stop the machine after that long
  MODULE=FILE       load this ochre.ko; KEEP_GOING=1 uses the last good build of what fails to build
endef

# These reach the scripts as text: make expands nothing in them, and the environment sets none.
SETTINGS := ACCEL CARDS CMD DEPTH DEVICE DKMS DRIVER HEADS IMAGE JOBS KEEP_GOING KERNEL KERNEL_ARGS \
	KSRC KVER MODULE PAGES PARAMS QEMU_ARGS SHARE SIGN_CERT SIGN_KEY SIZE SUITES TESTS TIMEOUT
define pass_on
unexport $(1)
ifeq ($$(origin $(1)),command line)
export OCHRE_$(1) := $$(value $(1))
endif
endef
$(foreach name,$(SETTINGS),$(eval $(call pass_on,$(name))))
# By custom, the environment sets these too.
unexport DESTDIR PREFIX
export OCHRE_DESTDIR := $(value DESTDIR)
export OCHRE_PREFIX := $(value PREFIX)
# With KDIR, this one is Kbuild's.
ifeq ($(origin ARCH)$(KDIR),command line)
export OCHRE_ARCH := $(value ARCH)
endif

SANDBOX := tools/env/sandbox
# $(call boot,IMAGE,PROGRAMS): what goes before a command that needs ochre-vm.
boot = OCHRE_ROOT=$$(tools/env/image "$${OCHRE_IMAGE:-$(1)}") && export OCHRE_ROOT && \
	$(SANDBOX) tools/vm/with-kit '$(2)'

.PHONY: help modules build install uninstall run vm check kunit igt bench test test-all \
	test-release lint fmt docs module deb in-tree rust-analyzer clean distclean
.DEFAULT_GOAL := $(if $(KDIR),modules,help)
.SILENT:

help:
	$(info $(HELP))
	:

modules:
	+tools/kernel/external '$(subst ','\'',$(KDIR))'

build install: export OCHRE_KDIR := $(KDIR)

build:
	tools/install/install --build-only

install:
	tools/install/install

uninstall:
	tools/install/uninstall

run:
	$(call boot,base,ochrectl) ochre-vm demo

vm:
	$(call boot,full,ochrectl) ochre-vm shell

check:
	$(call boot,full,ochrectl|test-.*) ochre-vm check

kunit:
	export OCHRE_MODULE_KIND=kunit && $(call boot,base,) tools/test/kunit

igt:
	$(call boot,igt,ochrectl) tools/test/igt

bench:
	$(call boot,full,ochre-bench) tools/bench/run

test:
	tools/test/run quick

test-all:
	tools/test/run all

test-release:
	tools/test/run release

lint:
	$(SANDBOX) tools/test/lint

fmt:
	$(SANDBOX) tools/test/lint --fix

docs:
	$(SANDBOX) tools/kernel/docs

module:
	mkdir -p out
	$(SANDBOX) tools/kernel/module "$${OCHRE_KERNEL:-fast}" plain out/ochre.ko

deb:
	$(SANDBOX) tools/package/build

in-tree:
	tools/kernel/add-to-tree "$${OCHRE_KSRC:-}"

rust-analyzer:
	$(SANDBOX) tools/kernel/rust-analyzer

clean distclean:
	tools/env/clean $@
