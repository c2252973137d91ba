// SPDX-License-Identifier: GPL-2.0

//! Structs and numbers of the user-space interface, generated from the C headers.
//!
//! ```
//! use crate::kapi::uapi;
//!
//! fn moves_cursor(command: u32) -> bool {
//!     [uapi::command::CURSOR, uapi::command::CURSOR2].contains(&command)
//! }
//! ```

pub(crate) use super::bindings::{
    drm_clip_rect, drm_color_lut, drm_mode_connector_set_property, drm_mode_create_lease,
    drm_mode_crtc_lut, drm_mode_cursor, drm_mode_fb_cmd, drm_mode_fb_cmd2, drm_mode_get_connector,
    drm_mode_get_encoder, drm_mode_obj_set_property, drm_mode_rect, drm_mode_revoke_lease,
    drm_ochre_add_seat, drm_ochre_adopt_lessor, drm_ochre_change_lease,
    drm_ochre_event_lessee_closed, drm_ochre_gem_create, drm_ochre_gem_mmap_offset,
    drm_ochre_get_mount, drm_ochre_get_param, drm_ochre_get_picture, drm_ochre_list_seats,
    drm_ochre_move_heads, drm_ochre_mute_console, drm_ochre_reclaim, drm_ochre_remove_seat,
    drm_ochre_seat, drm_ochre_set_mount, DRM_MODE_FB_MODIFIERS, DRM_OCHRE_ADD_SEAT,
    DRM_OCHRE_ADOPT_LESSOR, DRM_OCHRE_BACKEND_BOCHS, DRM_OCHRE_BACKEND_FIRMWARE,
    DRM_OCHRE_BACKEND_RASPBERRYPI, DRM_OCHRE_BACKEND_VIRTIO, DRM_OCHRE_CHANGE_LEASE,
    DRM_OCHRE_EVENT_LESSEE_CLOSED, DRM_OCHRE_GEM_CREATE, DRM_OCHRE_GEM_MMAP_OFFSET,
    DRM_OCHRE_GET_MOUNT, DRM_OCHRE_GET_PARAM, DRM_OCHRE_GET_PICTURE, DRM_OCHRE_LEASE_EXCLUSIVE,
    DRM_OCHRE_LEASE_HOTPLUG, DRM_OCHRE_LEASE_KEEP_LESSOR, DRM_OCHRE_LEASE_KEEP_PICTURE,
    DRM_OCHRE_LEASE_NOTIFY, DRM_OCHRE_LEASE_SUBLEASE, DRM_OCHRE_LIST_SEATS,
    DRM_OCHRE_MOUNT_TEMPORARY, DRM_OCHRE_MOUNT_TEST_ONLY, DRM_OCHRE_MOVE_HEADS,
    DRM_OCHRE_MUTE_CONSOLE, DRM_OCHRE_PARAM_BACKEND, DRM_OCHRE_PARAM_HEADS,
    DRM_OCHRE_PARAM_IS_SINGULAR, DRM_OCHRE_PARAM_MAX_BUFFER_SIZE, DRM_OCHRE_PARAM_MAX_HEIGHT,
    DRM_OCHRE_PARAM_MAX_LEASE_DEPTH, DRM_OCHRE_PARAM_MAX_SEATS, DRM_OCHRE_PARAM_MAX_WIDTH,
    DRM_OCHRE_PARAM_OPEN_HANDLES, DRM_OCHRE_PARAM_UAPI_VERSION, DRM_OCHRE_RECLAIM,
    DRM_OCHRE_REMOVE_SEAT, DRM_OCHRE_SEAT_NAME_LEN, DRM_OCHRE_SET_MOUNT, DRM_OCHRE_UAPI_VERSION,
};

#[cfg(CONFIG_DRM_OCHRE_PROXY)]
pub(crate) use super::bindings::{
    drm_gem_open, drm_mode_atomic, drm_mode_crtc, drm_mode_crtc_page_flip, drm_mode_cursor2,
    drm_mode_fb_dirty_cmd, drm_mode_get_plane, drm_mode_list_lessees, drm_mode_obj_get_properties,
    drm_mode_set_plane, drm_ochre_attach, drm_ochre_list_heads, DRM_EVENT_FLIP_COMPLETE,
    DRM_MODE_ATOMIC_ALLOW_MODESET, DRM_MODE_ATOMIC_NONBLOCK, DRM_MODE_ATOMIC_TEST_ONLY,
    DRM_MODE_PAGE_FLIP_EVENT, DRM_OCHRE_ATTACH, DRM_OCHRE_BACKEND_PROXY, DRM_OCHRE_LIST_HEADS,
    DRM_OCHRE_MAX_PROXY_HEADS, DRM_OCHRE_NO_RENDER_NODE,
};

#[cfg(CONFIG_DRM_OCHRE_MONITORS)]
pub(crate) use super::bindings::{
    drm_ochre_add_card, drm_ochre_list_monitors, drm_ochre_monitor, drm_ochre_remove_monitor,
    drm_ochre_set_monitor, DRM_OCHRE_ADD_CARD, DRM_OCHRE_ANY_HEAD, DRM_OCHRE_BACKEND_VIRTUAL,
    DRM_OCHRE_LIST_MONITORS, DRM_OCHRE_MAX_MONITORS, DRM_OCHRE_MONITOR_REPLACE,
    DRM_OCHRE_MONITOR_WHILE_OPEN, DRM_OCHRE_REMOVE_MONITOR, DRM_OCHRE_SET_MONITOR,
};

/// `connection` in [`drm_mode_get_connector`], when nothing is attached.
pub(crate) const DISCONNECTED: u32 =
    super::bindings::drm_connector_status_connector_status_disconnected;

/// Whole ioctl commands: direction, size, type and number.
pub(crate) mod command {
    pub(crate) use super::super::bindings::{
        OCHRE_DRM_IOCTL_MODE_CREATE_LEASE as CREATE_LEASE, OCHRE_DRM_IOCTL_MODE_CURSOR as CURSOR,
        OCHRE_DRM_IOCTL_MODE_CURSOR2 as CURSOR2, OCHRE_DRM_IOCTL_MODE_GETCONNECTOR as GETCONNECTOR,
        OCHRE_DRM_IOCTL_MODE_GETENCODER as GETENCODER, OCHRE_DRM_IOCTL_MODE_GETFB as GETFB,
        OCHRE_DRM_IOCTL_MODE_GETFB2 as GETFB2,
        OCHRE_DRM_IOCTL_MODE_OBJ_SETPROPERTY as OBJ_SETPROPERTY,
        OCHRE_DRM_IOCTL_MODE_REVOKE_LEASE as REVOKE_LEASE, OCHRE_DRM_IOCTL_MODE_RMFB as RMFB,
        OCHRE_DRM_IOCTL_MODE_SETGAMMA as SETGAMMA, OCHRE_DRM_IOCTL_MODE_SETPROPERTY as SETPROPERTY,
    };

    #[cfg(CONFIG_DRM_OCHRE_PROXY)]
    pub(crate) use super::super::bindings::{
        OCHRE_DRM_IOCTL_AUTH_MAGIC as AUTH_MAGIC, OCHRE_DRM_IOCTL_DROP_MASTER as DROP_MASTER,
        OCHRE_DRM_IOCTL_GEM_OPEN as GEM_OPEN, OCHRE_DRM_IOCTL_GET_CLIENT as GET_CLIENT,
        OCHRE_DRM_IOCTL_GET_MAGIC as GET_MAGIC, OCHRE_DRM_IOCTL_GET_UNIQUE as GET_UNIQUE,
        OCHRE_DRM_IOCTL_MODE_ATOMIC as ATOMIC, OCHRE_DRM_IOCTL_MODE_CLOSEFB as CLOSEFB,
        OCHRE_DRM_IOCTL_MODE_DIRTYFB as DIRTYFB, OCHRE_DRM_IOCTL_MODE_GETCRTC as GETCRTC,
        OCHRE_DRM_IOCTL_MODE_GETPLANE as GETPLANE,
        OCHRE_DRM_IOCTL_MODE_LIST_LESSEES as LIST_LESSEES,
        OCHRE_DRM_IOCTL_MODE_OBJ_GETPROPERTIES as OBJ_GETPROPERTIES,
        OCHRE_DRM_IOCTL_MODE_PAGE_FLIP as PAGE_FLIP, OCHRE_DRM_IOCTL_MODE_SETCRTC as SETCRTC,
        OCHRE_DRM_IOCTL_MODE_SETPLANE as SETPLANE, OCHRE_DRM_IOCTL_SET_MASTER as SET_MASTER,
        OCHRE_DRM_IOCTL_SET_VERSION as SET_VERSION,
    };
}

/// `virtgpu_drm.h`.
pub(crate) mod virtgpu {
    pub(crate) use super::super::bindings::{
        drm_virtgpu_3d_transfer_from_host, drm_virtgpu_3d_transfer_to_host, drm_virtgpu_3d_wait,
        drm_virtgpu_context_init, drm_virtgpu_context_set_param, drm_virtgpu_execbuffer,
        drm_virtgpu_execbuffer_syncobj, drm_virtgpu_get_caps, drm_virtgpu_getparam,
        drm_virtgpu_map, drm_virtgpu_resource_create, drm_virtgpu_resource_create_blob,
        drm_virtgpu_resource_info,
        VIRTGPU_PARAM_SUPPORTED_CAPSET_IDs as PARAM_SUPPORTED_CAPSET_IDS, DRM_VIRTGPU_CONTEXT_INIT,
        DRM_VIRTGPU_EXECBUFFER, DRM_VIRTGPU_GETPARAM, DRM_VIRTGPU_GET_CAPS, DRM_VIRTGPU_MAP,
        DRM_VIRTGPU_RESOURCE_CREATE, DRM_VIRTGPU_RESOURCE_CREATE_BLOB, DRM_VIRTGPU_RESOURCE_INFO,
        DRM_VIRTGPU_TRANSFER_FROM_HOST, DRM_VIRTGPU_TRANSFER_TO_HOST, DRM_VIRTGPU_WAIT,
        VIRTGPU_BLOB_FLAG_USE_CROSS_DEVICE as BLOB_FLAG_USE_CROSS_DEVICE,
        VIRTGPU_BLOB_FLAG_USE_MAPPABLE as BLOB_FLAG_USE_MAPPABLE,
        VIRTGPU_BLOB_FLAG_USE_SHAREABLE as BLOB_FLAG_USE_SHAREABLE,
        VIRTGPU_BLOB_MEM_GUEST as BLOB_MEM_GUEST, VIRTGPU_BLOB_MEM_HOST3D as BLOB_MEM_HOST3D,
        VIRTGPU_BLOB_MEM_HOST3D_GUEST as BLOB_MEM_HOST3D_GUEST,
        VIRTGPU_CONTEXT_PARAM_CAPSET_ID as CONTEXT_PARAM_CAPSET_ID,
        VIRTGPU_CONTEXT_PARAM_DEBUG_NAME as CONTEXT_PARAM_DEBUG_NAME,
        VIRTGPU_CONTEXT_PARAM_NUM_RINGS as CONTEXT_PARAM_NUM_RINGS,
        VIRTGPU_CONTEXT_PARAM_POLL_RINGS_MASK as CONTEXT_PARAM_POLL_RINGS_MASK,
        VIRTGPU_DRM_CAPSET_CROSS_DOMAIN as CAPSET_CROSS_DOMAIN,
        VIRTGPU_DRM_CAPSET_VIRGL2 as CAPSET_VIRGL2,
        VIRTGPU_EVENT_FENCE_SIGNALED as EVENT_FENCE_SIGNALED,
        VIRTGPU_EXECBUF_FENCE_FD_IN as EXECBUF_FENCE_FD_IN,
        VIRTGPU_EXECBUF_FENCE_FD_OUT as EXECBUF_FENCE_FD_OUT,
        VIRTGPU_EXECBUF_FLAGS as EXECBUF_FLAGS, VIRTGPU_EXECBUF_RING_IDX as EXECBUF_RING_IDX,
        VIRTGPU_EXECBUF_SYNCOBJ_RESET as EXECBUF_SYNCOBJ_RESET,
        VIRTGPU_PARAM_3D_FEATURES as PARAM_3D_FEATURES,
        VIRTGPU_PARAM_BLOB_ALIGNMENT as PARAM_BLOB_ALIGNMENT,
        VIRTGPU_PARAM_CAPSET_QUERY_FIX as PARAM_CAPSET_QUERY_FIX,
        VIRTGPU_PARAM_CONTEXT_INIT as PARAM_CONTEXT_INIT,
        VIRTGPU_PARAM_CROSS_DEVICE as PARAM_CROSS_DEVICE,
        VIRTGPU_PARAM_EXPLICIT_DEBUG_NAME as PARAM_EXPLICIT_DEBUG_NAME,
        VIRTGPU_PARAM_HOST_VISIBLE as PARAM_HOST_VISIBLE,
        VIRTGPU_PARAM_RESOURCE_BLOB as PARAM_RESOURCE_BLOB, VIRTGPU_WAIT_NOWAIT as WAIT_NOWAIT,
    };
}

/// The messages of `virtio_gpu.h`.
pub(crate) mod virtio_gpu {
    pub(crate) use super::super::bindings::{
        virtio_gpu_box, virtio_gpu_cmd_get_edid, virtio_gpu_cmd_submit, virtio_gpu_config,
        virtio_gpu_ctrl_hdr, virtio_gpu_ctx_create, virtio_gpu_ctx_resource, virtio_gpu_cursor_pos,
        virtio_gpu_get_capset, virtio_gpu_get_capset_info, virtio_gpu_mem_entry, virtio_gpu_rect,
        virtio_gpu_resource_attach_backing, virtio_gpu_resource_create_2d,
        virtio_gpu_resource_create_3d, virtio_gpu_resource_create_blob, virtio_gpu_resource_flush,
        virtio_gpu_resource_map_blob, virtio_gpu_resp_capset_info, virtio_gpu_resp_display_info,
        virtio_gpu_resp_display_info_virtio_gpu_display_one as virtio_gpu_display_one,
        virtio_gpu_resp_edid, virtio_gpu_resp_map_info, virtio_gpu_resp_resource_uuid,
        virtio_gpu_set_scanout, virtio_gpu_set_scanout_blob, virtio_gpu_transfer_host_3d,
        virtio_gpu_transfer_to_host_2d, virtio_gpu_update_cursor,
    };
}
