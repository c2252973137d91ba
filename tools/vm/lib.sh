# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Building what a guest needs besides its Debian image. For use in the sandbox.

# shellcheck source=tools/kernel/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../kernel/lib.sh"

HOST_PROGRAMS=$CARGO_TARGET_DIR/guest
if is_cross; then
	PROGRAMS=$CARGO_TARGET_DIR/$RUST_TARGET/guest
	CARGO_OPTIONS=(--target "$RUST_TARGET")
	GCC32=(arm-linux-gnueabihf-gcc -z max-page-size=65536)
else
	PROGRAMS=$HOST_PROGRAMS
	CARGO_OPTIONS=()
	GCC32=(gcc -m32)
fi

# Every program of the workspace.
all_programs() {
	cargo metadata --no-deps --format-version 1 |
		jq -r '.packages[].targets[] | select(.kind == ["bin"]) | .name'
}

# build_examples DIR: compiles the examples in C.
build_examples() {
	local flags=(-O2 -Wall -Wextra -Werror -I"$TOP/uapi" -I/usr/include/libdrm) source name
	for source in "$TOP"/examples/*.c; do
		name=$1/$(basename "$source" .c)
		"${CROSS_COMPILE:-}gcc" "${flags[@]}" "$source" -o "$name"
		"${GCC32[@]}" "${flags[@]}" -static "$source" -o "${name}32"
	done
}

# stage_programs ROOT PATTERN: builds the programs whose whole names match, and puts them in ROOT.
stage_programs() {
	local bin=$1/usr/local/bin names name
	mapfile -t names < <(all_programs | grep -xE "ochre-link|$2")
	nice -n 19 cargo build --profile guest --workspace --keep-going "${CARGO_OPTIONS[@]}" "${names[@]/#/--bin=}" >&2 ||
		[[ -n ${OCHRE_KEEP_GOING:-} ]] || die "the programs do not build"
	mkdir -p "$bin"
	for name in "${names[@]}"; do
		cp "$PROGRAMS/$name" "$bin" || [[ -n ${OCHRE_KEEP_GOING:-} ]]
	done
	build_examples "$bin"
	cp "$TOP"/tools/vm/guest/ochre-* "$bin"
	install -D -m 644 "$TOP/tests/igt/subtests" "$1/etc/igt-subtests"
	install -D -m 644 "$TOP/tests/piglit/tests" "$1/etc/piglit-tests"
	install -D -m 644 "$TOP/tools/vm/guest/fstab" "$1/etc/fstab.ochre"
}

# stage_initrd ROOT MODULE-ROOT RELEASE
stage_initrd() {
	local number=100 path
	install -D /usr/bin/busybox "$1/bin/busybox"
	! is_cross || dump.erofs --cat --path=/usr/bin/busybox "$OCHRE_ROOT" >"$1/bin/busybox"
	install "$TOP/tools/vm/guest/initrd-init" "$1/init"
	mkdir "$1/modules"
	modprobe -d "$2" -S "$3" --show-depends -a "${BOOT_MODULES[@]}" |
		awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
		while read -r path; do cp "$path" "$1/modules/$((number++)).ko"; done
}

# stage_modules KERNEL KIND: builds the kernel and Ochre. Its KIND is one of tools/kernel/module's,
# none, or installed for an image that has all the modules itself.
stage_modules() {
	local kernel root=$KIT/root release modules
	kernel=$("$TOP/tools/kernel/build" "$1")
	release=$(ls "$kernel/root/usr/lib/modules")
	modules=$root/usr/lib/modules/$release
	cp -a "$kernel/root/." "$root"
	mkdir -p "$modules/updates"
	if [[ -n ${OCHRE_MODULE:-} ]]; then
		cp -- "$OCHRE_MODULE" "$modules/updates/ochre.ko"
	elif [[ $2 == sample ]]; then
		"$TOP/tools/kernel/module" "$1" "$2" "$modules/updates/ochre_sample.ko"
	elif [[ $2 != none && $2 != installed ]]; then
		"$TOP/tools/kernel/module" "$1" "$2" "$modules/updates/ochre.ko"
	fi
	depmod -b "$root/usr" "$release"
}

# pack_kit KERNEL KIND: makes what ochre-vm boots, of the programs and modules that are staged.
pack_kit() {
	local kernel root=$KIT/root release
	kernel=$("$TOP/tools/kernel/build" "$1")
	release=$(ls "$root/usr/lib/modules")
	[[ ${OCHRE_IMAGE:-} != desktop ]] || cp -R "$TOP/tools/vm/guest/desktop/." "$root"
	cp "$HOST_PROGRAMS/ochre-vm" "$KIT"
	stage_initrd "$KIT/initrd" "$root/usr" "$release"
	[[ $2 != installed ]] || rm -r "$root/usr/lib/modules"
	(cd "$KIT/initrd" && find . | cpio --quiet -o -H newc -R 0:0) >"$KIT/initrd.cpio"
	# Tests run as other users too, whatever the umask was.
	chmod -R go=u-w "$root"
	mkfs.erofs --quiet --all-root -x-1 "$KIT/payload.erofs" "$root"
	pad_image "$KIT/payload.erofs"
	ln -s "$kernel/vmlinuz" "$KIT/vmlinuz"
	! is_cross || ln -s "$kernel/build/arch/arm64/boot/dts/$RASPI_TREE" "$KIT/raspi.dtb"
	export OCHRE_KERNEL=$1
}

# Makes a folder for this run, which is removed when the run ends or, if it is killed, by a later one.
open_kit() {
	local stale
	mkdir -p "$CACHE/kits"
	find "$CACHE/kits" -mindepth 1 -maxdepth 1 -mmin +1 | while read -r stale; do
		flock -n "$stale" rm -rf "$stale" || true
	done
	KIT=$(mktemp -d "$CACHE/kits/XXXXXX")
	exec {KIT_LOCK}<"$KIT"
	flock "$KIT_LOCK"
	trap 'rm -rf "$KIT"' EXIT
	export OCHRE_KIT=$KIT PATH=$KIT:$PATH
}
