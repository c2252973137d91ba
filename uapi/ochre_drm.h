/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * User-space interface of the Ochre display driver.
 *
 * DRM_IOCTL_VERSION gives the description "Ochre display driver" on every card.
 * The name is "virtio_gpu" on virtio, and "ochre" elsewhere.
 *
 * Unknown flags and non-zero padding are refused with EINVAL.
 */
#ifndef _UAPI_OCHRE_DRM_H_
#define _UAPI_OCHRE_DRM_H_

#include <drm/drm.h>

#if defined(__cplusplus)
extern "C" {
#endif

/* Numbers below 0x20 are those of virtgpu_drm.h. */
#define DRM_OCHRE_GET_PARAM		0x20
#define DRM_OCHRE_GEM_CREATE		0x21
#define DRM_OCHRE_GEM_MMAP_OFFSET	0x22
#define DRM_OCHRE_RECLAIM		0x23
#define DRM_OCHRE_CHANGE_LEASE		0x24
#define DRM_OCHRE_ADD_SEAT		0x25
#define DRM_OCHRE_MOVE_HEADS		0x26
#define DRM_OCHRE_REMOVE_SEAT		0x27
#define DRM_OCHRE_LIST_SEATS		0x28
#define DRM_OCHRE_MUTE_CONSOLE		0x29
#define DRM_OCHRE_ATTACH		0x2a
#define DRM_OCHRE_LIST_HEADS		0x2b
#define DRM_OCHRE_SET_MONITOR		0x2c
#define DRM_OCHRE_REMOVE_MONITOR	0x2d
#define DRM_OCHRE_LIST_MONITORS		0x2e
#define DRM_OCHRE_ADOPT_LESSOR		0x2f
#define DRM_OCHRE_SET_MOUNT		0x30
#define DRM_OCHRE_GET_MOUNT		0x31
#define DRM_OCHRE_GET_PICTURE		0x32
#define DRM_OCHRE_ADD_CARD		0x33

/* The version of this interface. It grows when something is added. */
#define DRM_OCHRE_PARAM_UAPI_VERSION	0
/* One of DRM_OCHRE_BACKEND_*. */
#define DRM_OCHRE_PARAM_BACKEND		1
/* The number of heads, connected or not. */
#define DRM_OCHRE_PARAM_HEADS		2
/* The size of the largest buffer, in bytes. */
#define DRM_OCHRE_PARAM_MAX_BUFFER_SIZE	3
/* The size of the largest framebuffer, in pixels. */
#define DRM_OCHRE_PARAM_MAX_WIDTH	4
#define DRM_OCHRE_PARAM_MAX_HEIGHT	5
/* How deep leases may nest. A lessee of the owner is at depth 1. */
#define DRM_OCHRE_PARAM_MAX_LEASE_DEPTH	6
/* The number of open files, on both nodes, the caller's included. */
#define DRM_OCHRE_PARAM_OPEN_HANDLES	7
/* 1 if the caller's file is the only open one, else 0. */
#define DRM_OCHRE_PARAM_IS_SINGULAR	8
/* How many seats the hardware can have, "seat0" included. Since version 2. */
#define DRM_OCHRE_PARAM_MAX_SEATS	9

#define DRM_OCHRE_UAPI_VERSION		4

#define DRM_OCHRE_BACKEND_VIRTIO	1
#define DRM_OCHRE_BACKEND_BOCHS		2
#define DRM_OCHRE_BACKEND_FIRMWARE	3
#define DRM_OCHRE_BACKEND_RASPBERRYPI	4
#define DRM_OCHRE_BACKEND_PROXY		5
#define DRM_OCHRE_BACKEND_VIRTUAL	6

/**
 * struct drm_ochre_get_param - reads a property of the device
 * @param: in: one of DRM_OCHRE_PARAM_*
 * @pad: must be zero
 * @value: out: its value
 */
struct drm_ochre_get_param {
	__u32 param;
	__u32 pad;
	__u64 value;
};

/**
 * struct drm_ochre_gem_create - allocates a zeroed buffer
 * @size: in: bytes, from 1 to DRM_OCHRE_PARAM_MAX_BUFFER_SIZE;
 *        out: rounded up to whole pages
 * @flags: must be zero
 * @handle: out: the GEM handle
 */
struct drm_ochre_gem_create {
	__u64 size;
	__u32 flags;
	__u32 handle;
};

/**
 * struct drm_ochre_gem_mmap_offset - finds where to mmap() a buffer
 * @handle: in: a GEM handle of this file
 * @pad: must be zero
 * @offset: out: the offset to pass to mmap() on this file
 */
struct drm_ochre_gem_mmap_offset {
	__u32 handle;
	__u32 pad;
	__u64 offset;
};

/**
 * struct drm_ochre_reclaim - revokes every lease on the device
 * @flags: must be zero
 * @pad: must be zero
 */
struct drm_ochre_reclaim {
	__u32 flags;
	__u32 pad;
};

/* The lessor, and those above it, may not change the leased objects. */
#define DRM_OCHRE_LEASE_EXCLUSIVE	(1 << 0)
/* The lessee may lease on what it holds. */
#define DRM_OCHRE_LEASE_SUBLEASE	(1 << 1)
/* The lessor's file stays open for as long as this lease lasts. */
#define DRM_OCHRE_LEASE_KEEP_LESSOR	(1 << 2)
/* The lessor reads DRM_OCHRE_EVENT_LESSEE_CLOSED when the lessee closes. */
#define DRM_OCHRE_LEASE_NOTIFY		(1 << 3)
/* The lessee sees every head, and those it does not hold as disconnected. Since version 2. */
#define DRM_OCHRE_LEASE_HOTPLUG		(1 << 4)
/* The lessee's pictures stay when it removes their framebuffers, or closes. Since version 4. */
#define DRM_OCHRE_LEASE_KEEP_PICTURE	(1 << 5)

/**
 * struct drm_ochre_change_lease - replaces a lease's objects and terms
 * @object_ids: in: pointer to an array of __u32 CRTC, connector and plane ids
 * @object_count: in: the length of that array
 * @lessee_id: in: a lessee of the caller
 * @flags: in: DRM_OCHRE_LEASE_*
 * @pad: must be zero
 */
struct drm_ochre_change_lease {
	__u64 object_ids;
	__u32 object_count;
	__u32 lessee_id;
	__u32 flags;
	__u32 pad;
};

#define DRM_OCHRE_EVENT_LESSEE_CLOSED	0x80000000

/**
 * struct drm_ochre_event_lessee_closed - a lessee with NOTIFY closed its file
 * @base: type DRM_OCHRE_EVENT_LESSEE_CLOSED
 * @lessee_id: the lessee; a later lease may get the same id
 * @pad: zero
 */
struct drm_ochre_event_lessee_closed {
	struct drm_event base;
	__u32 lessee_id;
	__u32 pad;
};

/**
 * struct drm_ochre_adopt_lessor - takes over the file of a master that has exited
 * @flags: must be zero
 * @fd: out: a descriptor of that file, with O_CLOEXEC
 *
 * Only DRM_OCHRE_LEASE_KEEP_LESSOR may be holding the file open. The caller must be the user who
 * opened it, or have CAP_SYS_ADMIN. Since version 4.
 */
struct drm_ochre_adopt_lessor {
	__u32 flags;
	__u32 fd;
};

/*
 * Seats, since version 2. A seat is a card of its own that shows some of the hardware's heads.
 * The hardware's first card is "seat0". These ioctls work on any card of the hardware.
 *
 * A name has 1 to 31 of the characters a-z, A-Z, 0-9, '-' and '_', and is padded with zeroes.
 * In a mask of heads, bit N stands for the Nth connector of any of the cards.
 */
#define DRM_OCHRE_SEAT_NAME_LEN		32

/**
 * struct drm_ochre_add_seat - makes a card, and moves heads to it
 * @name: in: the new seat
 * @heads: in: a mask of heads, which may be empty
 * @flags: must be zero
 * @card: out: the N of /dev/dri/cardN
 * @pad: must be zero
 */
struct drm_ochre_add_seat {
	__u8 name[DRM_OCHRE_SEAT_NAME_LEN];
	__u32 heads;
	__u32 flags;
	__u32 card;
	__u32 pad;
};

/**
 * struct drm_ochre_move_heads - moves heads to a seat, from whichever have them
 * @name: in: the seat that gets them
 * @heads: in: a mask of heads
 * @flags: must be zero
 */
struct drm_ochre_move_heads {
	__u8 name[DRM_OCHRE_SEAT_NAME_LEN];
	__u32 heads;
	__u32 flags;
};

/**
 * struct drm_ochre_remove_seat - gives a seat's heads to "seat0", and unplugs its card
 * @name: in: the seat
 * @flags: must be zero
 * @pad: must be zero
 */
struct drm_ochre_remove_seat {
	__u8 name[DRM_OCHRE_SEAT_NAME_LEN];
	__u32 flags;
	__u32 pad;
};

/**
 * struct drm_ochre_seat - describes a seat
 * @name: its name
 * @heads: a mask of its heads
 * @leased_heads: those of them of which a lessee holds any object
 * @card: the N of /dev/dri/cardN
 * @pad: zero
 */
struct drm_ochre_seat {
	__u8 name[DRM_OCHRE_SEAT_NAME_LEN];
	__u32 heads;
	__u32 leased_heads;
	__u32 card;
	__u32 pad;
};

/**
 * struct drm_ochre_list_seats - lists the seats, oldest first
 * @seats: in: pointer to an array of struct drm_ochre_seat, which is filled as far as it goes
 * @count: in: the length of that array; out: the number of seats
 * @pad: must be zero
 */
struct drm_ochre_list_seats {
	__u64 seats;
	__u32 count;
	__u32 pad;
};

/**
 * struct drm_ochre_mute_console - keeps input devices from the text console
 * @fds: in: pointer to an array of __u32 descriptors of nodes in /dev/input
 * @count: in: the length of that array, at most 256
 * @flags: must be zero
 *
 * These devices replace those of the file's last call, and stay muted until the file closes or
 * DRM_IOCTL_OCHRE_RECLAIM. The caller must be allowed to open each node. Since version 3.
 */
struct drm_ochre_mute_console {
	__u64 fds;
	__u32 count;
	__u32 flags;
};

/*
 * Proxies, since version 4. A proxy is a seat's card on another driver's device. Its DRM ioctls are
 * that driver's, so it takes Ochre's under a type of their own, which every other card refuses with
 * ENOTTY: pass DRM_IOCTL_OCHRE_ON_PROXY(DRM_IOCTL_OCHRE_ADD_SEAT), and so on.
 */
#define DRM_OCHRE_PROXY_IOCTL_BASE	0xdc
#define DRM_IOCTL_OCHRE_ON_PROXY(request) \
	(((request) & ~(_IOC_TYPEMASK << _IOC_TYPESHIFT)) | \
	 (DRM_OCHRE_PROXY_IOCTL_BASE << _IOC_TYPESHIFT))

#define DRM_OCHRE_NO_RENDER_NODE	0xffffffff
#define DRM_OCHRE_MAX_PROXY_HEADS	32

/**
 * struct drm_ochre_attach - makes the proxy of "seat0" for another driver's card; on /dev/ochre
 * @card_fd: in: an O_PATH descriptor of that card, which must have no master but Ochre
 * @render_fd: in: one of its render node, or DRM_OCHRE_NO_RENDER_NODE
 * @flags: must be zero
 * @card: out: the N of the proxy's /dev/dri/cardN
 *
 * Ochre gives the card back once it has no other seat, and no file of the proxy or of /dev/ochre is
 * open.
 */
struct drm_ochre_attach {
	__u32 card_fd;
	__u32 render_fd;
	__u32 flags;
	__u32 card;
};

/**
 * struct drm_ochre_list_heads - says what the bits in a proxy's masks of heads stand for
 * @connector_ids: out: for each bit, the id of its connector, or 0 if it has none now
 */
struct drm_ochre_list_heads {
	__u32 connector_ids[DRM_OCHRE_MAX_PROXY_HEADS];
};

/* Virtual monitors, since version 4. Their ioctls are called on /dev/ochre-monitors. */
#define DRM_OCHRE_MAX_MONITORS		16
#define DRM_OCHRE_ANY_HEAD		0xffffffff
/* Changes the monitor of that name, which keeps its head, and its camera if it keeps its user. */
#define DRM_OCHRE_MONITOR_REPLACE	(1 << 0)
/* The new monitor goes when the calling file is closed. */
#define DRM_OCHRE_MONITOR_WHILE_OPEN	(1 << 1)

/**
 * struct drm_ochre_set_monitor - plugs a monitor in; needs CAP_SYS_ADMIN
 * @name: in: as for a seat; it is also the label of its camera
 * @edid: in: a pointer to its EDID
 * @edid_size: in: the bytes of that, or 0 for none
 * @width: in: of its preferred mode, from 64 to 8192
 * @height: in: likewise
 * @refresh_hz: in: from 10 to 1000; also the highest rate of its camera
 * @user: in: the id of the user who may open its camera
 * @flags: in: DRM_OCHRE_MONITOR_*
 * @head: in: the head for a new monitor, or DRM_OCHRE_ANY_HEAD; out: the head that it has
 * @card: out: the N of the first seat's /dev/dri/cardN
 */
struct drm_ochre_set_monitor {
	__u8 name[DRM_OCHRE_SEAT_NAME_LEN];
	__u64 edid;
	__u32 edid_size;
	__u32 width;
	__u32 height;
	__u32 refresh_hz;
	__u32 user;
	__u32 flags;
	__u32 head;
	__u32 card;
};

/**
 * struct drm_ochre_remove_monitor - unplugs a monitor and its camera; needs CAP_SYS_ADMIN
 * @name: in: its name
 * @flags: must be zero
 * @pad: must be zero
 */
struct drm_ochre_remove_monitor {
	__u8 name[DRM_OCHRE_SEAT_NAME_LEN];
	__u32 flags;
	__u32 pad;
};

/**
 * struct drm_ochre_monitor - one entry of LIST_MONITORS
 * @name: as in &struct drm_ochre_set_monitor
 * @width: likewise
 * @height: likewise
 * @refresh_hz: likewise
 * @user: likewise
 * @head: likewise
 * @card: likewise
 * @camera: the N of its /dev/videoN
 * @pad: zero
 */
struct drm_ochre_monitor {
	__u8 name[DRM_OCHRE_SEAT_NAME_LEN];
	__u32 width;
	__u32 height;
	__u32 refresh_hz;
	__u32 user;
	__u32 head;
	__u32 card;
	__u32 camera;
	__u32 pad;
};

/**
 * struct drm_ochre_list_monitors - lists the monitors, in the order of their heads
 * @monitors: in: a pointer to an array of &struct drm_ochre_monitor
 * @count: in: the room in that array; out: the number of monitors
 * @pad: must be zero
 */
struct drm_ochre_list_monitors {
	__u64 monitors;
	__u32 count;
	__u32 pad;
};

/**
 * struct drm_ochre_add_card - makes the monitors' card, if it is not there; needs CAP_SYS_ADMIN
 * @flags: must be zero
 * @card: out: the N of its /dev/dri/cardN
 */
struct drm_ochre_add_card {
	__u32 flags;
	__u32 card;
};

/* Mounts and screenshots, since version 4. A proxy has neither. */

/* The mount lasts while the calling file holds the head, in place of the head's own. */
#define DRM_OCHRE_MOUNT_TEMPORARY	(1 << 0)
/* Only checks the numbers, which anyone may. */
#define DRM_OCHRE_MOUNT_TEST_ONLY	(1 << 1)

/**
 * struct drm_ochre_set_mount - turns, scales and insets all that a head shows
 * @head: in: the place of its connector in the card's list
 * @flags: in: DRM_OCHRE_MOUNT_*
 * @degrees: in: 0, 90, 180 or 270, clockwise
 * @width: in: of the only mode to offer, as clients see it, from 64 to 8192; or 0 for all modes
 * @height: in: likewise
 * @left: in: the margin at that edge of the monitor, in its pixels
 * @right: in: likewise
 * @top: in: likewise
 * @bottom: in: likewise
 * @pad: must be zero
 *
 * A temporary mount is for a master or lessee that may use the head. Any other needs CAP_SYS_ADMIN.
 */
struct drm_ochre_set_mount {
	__u32 head;
	__u32 flags;
	__u32 degrees;
	__u32 width;
	__u32 height;
	__u32 left;
	__u32 right;
	__u32 top;
	__u32 bottom;
	__u32 pad;
};

/**
 * struct drm_ochre_get_mount - reads a head's mount
 * @head: in: as in &struct drm_ochre_set_mount
 * @flags: in: DRM_OCHRE_MOUNT_TEMPORARY for the mount in force, or 0 for the head's own
 * @degrees: out: as in &struct drm_ochre_set_mount
 * @width: likewise
 * @height: likewise
 * @left: likewise
 * @right: likewise
 * @top: likewise
 * @bottom: likewise
 * @pad: must be zero
 */
struct drm_ochre_get_mount {
	__u32 head;
	__u32 flags;
	__u32 degrees;
	__u32 width;
	__u32 height;
	__u32 left;
	__u32 right;
	__u32 top;
	__u32 bottom;
	__u32 pad;
};

/**
 * struct drm_ochre_get_picture - copies what a head shows, before its mount
 * @pixels: in: a pointer to room for rows of XRGB8888 with no gaps; left alone if it is too small
 * @size: in: the bytes of that room
 * @head: in: as in &struct drm_ochre_set_mount
 * @flags: must be zero
 * @width: out: of the picture, or 0 if the head is off
 * @height: out: likewise
 *
 * It is for a master or lessee that holds the head, and for a caller with CAP_SYS_ADMIN.
 */
struct drm_ochre_get_picture {
	__u64 pixels;
	__u64 size;
	__u32 head;
	__u32 flags;
	__u32 width;
	__u32 height;
};

#define DRM_IOCTL_OCHRE_GET_PARAM \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_GET_PARAM, struct drm_ochre_get_param)
#define DRM_IOCTL_OCHRE_GEM_CREATE \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_GEM_CREATE, struct drm_ochre_gem_create)
#define DRM_IOCTL_OCHRE_GEM_MMAP_OFFSET \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_GEM_MMAP_OFFSET, struct drm_ochre_gem_mmap_offset)
#define DRM_IOCTL_OCHRE_RECLAIM \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_RECLAIM, struct drm_ochre_reclaim)
#define DRM_IOCTL_OCHRE_CHANGE_LEASE \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_CHANGE_LEASE, struct drm_ochre_change_lease)
#define DRM_IOCTL_OCHRE_ADD_SEAT \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_ADD_SEAT, struct drm_ochre_add_seat)
#define DRM_IOCTL_OCHRE_MOVE_HEADS \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_MOVE_HEADS, struct drm_ochre_move_heads)
#define DRM_IOCTL_OCHRE_REMOVE_SEAT \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_REMOVE_SEAT, struct drm_ochre_remove_seat)
#define DRM_IOCTL_OCHRE_LIST_SEATS \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_LIST_SEATS, struct drm_ochre_list_seats)
#define DRM_IOCTL_OCHRE_MUTE_CONSOLE \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_MUTE_CONSOLE, struct drm_ochre_mute_console)
#define DRM_IOCTL_OCHRE_ATTACH DRM_IOCTL_OCHRE_ON_PROXY( \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_ATTACH, struct drm_ochre_attach))
#define DRM_IOCTL_OCHRE_LIST_HEADS DRM_IOCTL_OCHRE_ON_PROXY( \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_LIST_HEADS, struct drm_ochre_list_heads))
#define DRM_IOCTL_OCHRE_SET_MONITOR DRM_IOCTL_OCHRE_ON_PROXY( \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_SET_MONITOR, struct drm_ochre_set_monitor))
#define DRM_IOCTL_OCHRE_REMOVE_MONITOR DRM_IOCTL_OCHRE_ON_PROXY( \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_REMOVE_MONITOR, struct drm_ochre_remove_monitor))
#define DRM_IOCTL_OCHRE_LIST_MONITORS DRM_IOCTL_OCHRE_ON_PROXY( \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_LIST_MONITORS, struct drm_ochre_list_monitors))
#define DRM_IOCTL_OCHRE_ADOPT_LESSOR \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_ADOPT_LESSOR, struct drm_ochre_adopt_lessor)
#define DRM_IOCTL_OCHRE_SET_MOUNT \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_SET_MOUNT, struct drm_ochre_set_mount)
#define DRM_IOCTL_OCHRE_GET_MOUNT \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_GET_MOUNT, struct drm_ochre_get_mount)
#define DRM_IOCTL_OCHRE_GET_PICTURE \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_GET_PICTURE, struct drm_ochre_get_picture)
#define DRM_IOCTL_OCHRE_ADD_CARD DRM_IOCTL_OCHRE_ON_PROXY( \
	DRM_IOWR(DRM_COMMAND_BASE + DRM_OCHRE_ADD_CARD, struct drm_ochre_add_card))

#if defined(__cplusplus)
}
#endif

#endif /* _UAPI_OCHRE_DRM_H_ */
