/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * User-space interface of the Ochre display driver.
 *
 * Unknown flags and non-zero padding are refused with EINVAL.
 */
#ifndef _UAPI_OCHRE_DRM_H_
#define _UAPI_OCHRE_DRM_H_

#include <drm/drm.h>

#if defined(__cplusplus)
extern "C" {
#endif

/* Numbers below 0x20 stay unassigned: Mesa sends virtgpu ioctls to any virtio GPU. */
#define DRM_OCHRE_GET_PARAM		0x20
#define DRM_OCHRE_GEM_CREATE		0x21
#define DRM_OCHRE_GEM_MMAP_OFFSET	0x22
#define DRM_OCHRE_RECLAIM		0x23
#define DRM_OCHRE_CHANGE_LEASE		0x24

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

#define DRM_OCHRE_UAPI_VERSION		1

#define DRM_OCHRE_BACKEND_VIRTIO	1
#define DRM_OCHRE_BACKEND_BOCHS		2
#define DRM_OCHRE_BACKEND_FIRMWARE	3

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

#if defined(__cplusplus)
}
#endif

#endif /* _UAPI_OCHRE_DRM_H_ */
