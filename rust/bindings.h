/* SPDX-License-Identifier: GPL-2.0 */
/* The C declarations that the kernel crate's bindings lack. */

#include <drm/clients/drm_client_setup.h>
#include <drm/drm_atomic.h>
#include <drm/drm_atomic_helper.h>
#include <drm/drm_atomic_uapi.h>
#include <drm/drm_auth.h>
#include <drm/drm_blend.h>
#include <drm/drm_client.h>
#include <drm/drm_client_event.h>
#include <drm/drm_colorop.h>
#include <drm/drm_damage_helper.h>
#include <drm/drm_debugfs.h>
#include <drm/drm_debugfs_crc.h>
#include <drm/drm_drv.h>
#include <drm/drm_edid.h>
#include <drm/drm_fb_helper.h>
#include <drm/drm_fbdev_shmem.h>
#include <drm/drm_file.h>
#include <drm/drm_fourcc.h>
#include <drm/drm_framebuffer.h>
#include <drm/drm_gem_atomic_helper.h>
#include <drm/drm_gem_framebuffer_helper.h>
#include <drm/drm_gem_shmem_helper.h>
#include <drm/drm_ioctl.h>
#include <drm/drm_managed.h>
#include <drm/drm_modeset_helper.h>
#include <drm/drm_panic.h>
#include <drm/drm_prime.h>
#include <drm/drm_print.h>
#include <drm/drm_probe_helper.h>
#include <drm/drm_syncobj.h>
#include <drm/drm_sysfs.h>
#include <drm/drm_vblank.h>
#include <drm/virtgpu_drm.h>
#include <linux/anon_inodes.h>
#include <linux/aperture.h>
#include <linux/cdev.h>
#include <linux/clk.h>
#include <linux/console.h>
#include <linux/coreboot.h>
#include <linux/dma-buf.h>
#include <linux/dma-fence-unwrap.h>
#include <linux/dma-map-ops.h>
#include <linux/dma-mapping.h>
#include <linux/efi.h>
#include <linux/huge_mm.h>
#include <linux/input.h>
#include <linux/io.h>
#include <linux/kthread.h>
#include <linux/major.h>
#include <linux/mman.h>
#include <linux/of.h>
#include <linux/of_reserved_mem.h>
#include <linux/pagemap.h>
#include <linux/pci.h>
#include <linux/platform_data/simplefb.h>
#include <linux/platform_device.h>
#include <linux/pm_domain.h>
#include <linux/pm_runtime.h>
#include <linux/shmem_fs.h>
#include <linux/sync_file.h>
#include <linux/sysfb.h>
#include <linux/virtio.h>
#include <linux/virtio_config.h>
#include <linux/virtio_dma_buf.h>
#include <linux/virtio_gpu.h>
#include <linux/virtio_ids.h>
#include <linux/vmalloc.h>
#include <linux/vt_kern.h>
#include <soc/bcm2835/raspberrypi-firmware.h>
#include <xen/xen.h>
#ifdef CONFIG_X86_64
#include <asm/fpu/api.h>
#endif
#ifdef CONFIG_DRM_OCHRE_CAPTURE
#include <media/v4l2-device.h>
#include <media/v4l2-event.h>
#include <media/v4l2-ioctl.h>
#include <media/videobuf2-vmalloc.h>
#endif

#include "../uapi/ochre_drm.h"

/* bindgen cannot evaluate function-like macros, but it can evaluate constants. */
#define OCHRE_CONSTANT(name) static const u32 OCHRE_##name __maybe_unused = name

OCHRE_CONSTANT(DRM_IOCTL_MODE_CREATE_LEASE);
OCHRE_CONSTANT(DRM_IOCTL_MODE_REVOKE_LEASE);
OCHRE_CONSTANT(DRM_IOCTL_MODE_CREATE_DUMB);
OCHRE_CONSTANT(DRM_IOCTL_MODE_DESTROY_DUMB);
OCHRE_CONSTANT(DRM_IOCTL_MODE_RMFB);
OCHRE_CONSTANT(DRM_IOCTL_MODE_GETFB);
OCHRE_CONSTANT(DRM_IOCTL_MODE_GETFB2);
OCHRE_CONSTANT(DRM_IOCTL_MODE_GETCONNECTOR);
OCHRE_CONSTANT(DRM_IOCTL_MODE_GETENCODER);
OCHRE_CONSTANT(DRM_IOCTL_MODE_CURSOR);
OCHRE_CONSTANT(DRM_IOCTL_MODE_CURSOR2);
OCHRE_CONSTANT(DRM_IOCTL_MODE_SETGAMMA);
OCHRE_CONSTANT(DRM_IOCTL_MODE_SETPROPERTY);
OCHRE_CONSTANT(DRM_IOCTL_MODE_OBJ_SETPROPERTY);
OCHRE_CONSTANT(DRM_IOCTL_MODE_ATOMIC);
OCHRE_CONSTANT(DRM_IOCTL_MODE_SETCRTC);
OCHRE_CONSTANT(DRM_IOCTL_MODE_SETPLANE);
OCHRE_CONSTANT(DRM_IOCTL_MODE_PAGE_FLIP);
OCHRE_CONSTANT(DRM_IOCTL_MODE_DIRTYFB);
OCHRE_CONSTANT(DRM_IOCTL_MODE_GETCRTC);
OCHRE_CONSTANT(DRM_IOCTL_MODE_GETPLANE);
OCHRE_CONSTANT(DRM_IOCTL_MODE_OBJ_GETPROPERTIES);
OCHRE_CONSTANT(DRM_IOCTL_MODE_LIST_LESSEES);
OCHRE_CONSTANT(DRM_IOCTL_MODE_CLOSEFB);
OCHRE_CONSTANT(DRM_IOCTL_GET_UNIQUE);
OCHRE_CONSTANT(DRM_IOCTL_GET_MAGIC);
OCHRE_CONSTANT(DRM_IOCTL_GET_CLIENT);
OCHRE_CONSTANT(DRM_IOCTL_SET_VERSION);
OCHRE_CONSTANT(DRM_IOCTL_AUTH_MAGIC);
OCHRE_CONSTANT(DRM_IOCTL_SET_MASTER);
OCHRE_CONSTANT(DRM_IOCTL_DROP_MASTER);
OCHRE_CONSTANT(DRM_IOCTL_GEM_OPEN);

#ifdef CONFIG_DRM_OCHRE_CAPTURE
OCHRE_CONSTANT(V4L2_PIX_FMT_XBGR32);
OCHRE_CONSTANT(V4L2_PIX_FMT_YUYV);
OCHRE_CONSTANT(V4L2_PIX_FMT_NV12);
OCHRE_CONSTANT(V4L2_PIX_FMT_ARGB2101010);
#endif
