// SPDX-License-Identifier: GPL-2.0
/* Shims for inline functions and macros, which Rust cannot call. */

#include "bindings.h"
#include "helpers_input.c"
#include "helpers_of.c"
#include "helpers_proxy.c"

/* Lists, ids and locks */

void ochre_list_add(struct list_head *entry, struct list_head *list)
{
	list_add(entry, list);
}

void ochre_list_move(struct list_head *entry, struct list_head *list)
{
	list_move(entry, list);
}

void ochre_list_move_tail(struct list_head *entry, struct list_head *list)
{
	list_move_tail(entry, list);
}

void ochre_list_del_init(struct list_head *entry)
{
	list_del_init(entry);
}

void ochre_idr_init_base(struct idr *idr, int base)
{
	idr_init_base(idr, base);
}

void ochre_kref_init(struct kref *kref)
{
	kref_init(kref);
}

void ochre_spin_lock_irq(spinlock_t *lock)
{
	spin_lock_irq(lock);
}

void ochre_spin_unlock_irq(spinlock_t *lock)
{
	spin_unlock_irq(lock);
}

/* Waiting, work and timers */

void ochre_init_waitqueue_head(struct wait_queue_head *queue)
{
	init_waitqueue_head(queue);
}

void ochre_wake_up_all(struct wait_queue_head *queue)
{
	wake_up_all(queue);
}

long ochre_wait_event_timeout(struct wait_queue_head *queue, const u32 *count, u32 seen,
			      long timeout)
{
	return wait_event_timeout(*queue, READ_ONCE(*count) != seen, timeout);
}

long ochre_wait_event_interruptible_timeout(struct wait_queue_head *queue, const u32 *count,
					    u32 seen, long timeout)
{
	return wait_event_interruptible_timeout(*queue, READ_ONCE(*count) != seen, timeout);
}

long ochre_wait_event_killable_timeout(struct wait_queue_head *queue, const u32 *count, u32 seen,
				       long timeout)
{
	return wait_event_killable_timeout(*queue, READ_ONCE(*count) != seen, timeout);
}

long ochre_wait_event_in_kthread(struct wait_queue_head *queue, const u32 *count, u32 seen,
				 ktime_t timeout)
{
	return wait_event_interruptible_hrtimeout(*queue, READ_ONCE(*count) != seen ||
						  kthread_should_stop(), timeout);
}

struct workqueue_struct *ochre_alloc_unbound_workqueue(const char *name)
{
	return alloc_workqueue("%s", WQ_UNBOUND, 0, name);
}

/* Each use of these macros makes a lock class, so each kind of work has a shim of its own. */
void ochre_init_commit_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

void ochre_init_overdue_commit_work(struct delayed_work *work, work_func_t func)
{
	INIT_DELAYED_WORK(work, func);
}

void ochre_init_config_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

void ochre_init_work_onstack(struct work_struct *work, work_func_t func)
{
	INIT_WORK_ONSTACK(work, func);
}

void ochre_destroy_work_on_stack(struct work_struct *work)
{
	destroy_work_on_stack(work);
}

void ochre_init_delayed_work(struct delayed_work *work, work_func_t func)
{
	INIT_DELAYED_WORK(work, func);
}

bool ochre_queue_work(struct workqueue_struct *queue, struct work_struct *work)
{
	return queue_work(queue, work);
}

bool ochre_queue_delayed_work(struct workqueue_struct *queue, struct delayed_work *work,
			      unsigned long delay)
{
	return queue_delayed_work(queue, work, delay);
}

void ochre_hrtimer_start_abs(struct hrtimer *timer, ktime_t expiry)
{
	hrtimer_start(timer, expiry, HRTIMER_MODE_ABS);
}

/* Memory */

unsigned long ochre_page_to_pfn(struct page *page)
{
	return page_to_pfn(page);
}

void ochre_get_page(struct page *page)
{
	get_page(page);
}

void ochre_put_page(struct page *page)
{
	put_page(page);
}

int ochre_page_count(struct page *page)
{
	return page_count(page);
}

#if defined(CONFIG_TRANSPARENT_HUGEPAGE) && defined(CONFIG_ARCH_SUPPORTS_PMD_PFNMAP)
unsigned int ochre_pmd_order(void)
{
	return PMD_ORDER;
}

bool ochre_pmd_none(const pmd_t *pmd)
{
	return pmd_none(*pmd);
}

bool ochre_folio_test_pmd_mappable(struct page *page)
{
	return folio_test_pmd_mappable(page_folio(page));
}

bool ochre_has_transparent_hugepage(void)
{
	return has_transparent_hugepage();
}
#endif

void ochre_mapping_set_unevictable(struct address_space *mapping)
{
	mapping_set_unevictable(mapping);
}

void ochre_folio_put(struct folio *folio)
{
	folio_put(folio);
}

unsigned long ochre_folio_next_index(struct folio *folio)
{
	return folio_next_index(folio);
}

struct page *ochre_folio_file_page(struct folio *folio, unsigned long index)
{
	return folio_file_page(folio, index);
}

bool ochre_vma_is_cow_mapping(struct vm_area_struct *vma)
{
	return vma_is_cow_mapping(vma);
}

void ochre_vm_flags_set_io(struct vm_area_struct *vma)
{
	vm_flags_set(vma, VM_IO | VM_PFNMAP | VM_DONTEXPAND | VM_DONTDUMP);
}

pgprot_t ochre_vma_get_decrypted_page_prot(struct vm_area_struct *vma)
{
	return pgprot_decrypted(vma_get_page_prot(vma));
}

pgprot_t ochre_pgprot_writecombine(pgprot_t prot)
{
	return pgprot_writecombine(prot);
}

pgprot_t ochre_pgprot_noncached(pgprot_t prot)
{
	return pgprot_noncached(prot);
}

dma_addr_t ochre_sg_phys(struct scatterlist *entry)
{
	return sg_phys(entry);
}

void ochre_sg_set_buf(struct scatterlist *entry, const void *buffer, unsigned int length)
{
	sg_set_buf(entry, buffer, length);
}

void ochre_dma_sync_sgtable_for_device(struct device *dev, struct sg_table *table)
{
	dma_sync_sgtable_for_device(dev, table, DMA_TO_DEVICE);
}

bool ochre_region_intersects_ram(resource_size_t start, size_t size)
{
	return region_intersects(start, size, IORESOURCE_SYSTEM_RAM, IORES_DESC_NONE) !=
	       REGION_DISJOINT;
}

bool ochre_region_is_busy(resource_size_t start, size_t size)
{
	return region_intersects(start, size, IORESOURCE_MEM | IORESOURCE_BUSY, IORES_DESC_NONE) !=
	       REGION_DISJOINT;
}

bool ochre_dev_is_dma_coherent(struct device *dev)
{
	return dev_is_dma_coherent(dev);
}

/* Files and fences */

struct file *ochre_file_clone_open(struct file *file)
{
	return file_clone_open(file);
}

bool ochre_dma_fence_is_signaled(struct dma_fence *fence)
{
	return dma_fence_is_signaled(fence);
}

bool ochre_dma_fence_is_signaling_enabled(struct dma_fence *fence)
{
	return test_bit(DMA_FENCE_FLAG_ENABLE_SIGNAL_BIT, &fence->flags);
}

const struct dma_fence_ops *ochre_dma_fence_ops(struct dma_fence *fence)
{
	return rcu_access_pointer(fence->ops);
}

void ochre_dma_fence_set_error(struct dma_fence *fence, int error)
{
	dma_fence_set_error(fence, error);
}

bool ochre_dma_fence_begin_signalling(void)
{
	return dma_fence_begin_signalling();
}

void ochre_dma_fence_end_signalling(bool cookie)
{
	dma_fence_end_signalling(cookie);
}

struct dma_fence_chain *ochre_dma_fence_chain_alloc(void)
{
	return dma_fence_chain_alloc();
}

void ochre_dma_fence_chain_free(struct dma_fence_chain *chain)
{
	dma_fence_chain_free(chain);
}

void ochre_drm_syncobj_put(struct drm_syncobj *object)
{
	drm_syncobj_put(object);
}

void ochre_dma_fence_get(struct dma_fence *fence)
{
	dma_fence_get(fence);
}

void ochre_dma_fence_put(struct dma_fence *fence)
{
	dma_fence_put(fence);
}

/* DRM */

int ochre_drmm_add_action_or_reset(struct drm_device *dev, drmres_release_t action)
{
	return drmm_add_action_or_reset(dev, action, NULL);
}

int ochre_drmm_mode_config_init(struct drm_device *dev)
{
	return drmm_mode_config_init(dev);
}

bool ochre_drm_firmware_drivers_only(void)
{
	return drm_firmware_drivers_only();
}

void ochre_drm_client_setup(struct drm_device *dev)
{
	drm_client_setup(dev, NULL);
}

void ochre_drm_debugfs_add_file(struct drm_device *dev, const char *name,
				int (*show)(struct seq_file *file, void *unused), void *data)
{
	drm_debugfs_add_file(dev, name, show, data);
}

void ochre_drm_crtc_add_crc_entry(struct drm_crtc *crtc, u32 frame, u32 crc)
{
	drm_crtc_add_crc_entry(crtc, true, frame, &crc);
}

void ochre_drm_gem_object_get(struct drm_gem_object *object)
{
	drm_gem_object_get(object);
}

void ochre_drm_gem_object_put(struct drm_gem_object *object)
{
	drm_gem_object_put(object);
}

unsigned long ochre_drm_vma_node_start(const struct drm_vma_offset_node *node)
{
	return drm_vma_node_start(node);
}

struct drm_crtc_state *ochre_drm_atomic_get_old_crtc_state(struct drm_atomic_commit *commit,
							   struct drm_crtc *crtc)
{
	return drm_atomic_get_old_crtc_state(commit, crtc);
}

struct drm_crtc_state *ochre_drm_atomic_get_new_crtc_state(struct drm_atomic_commit *commit,
							   struct drm_crtc *crtc)
{
	return drm_atomic_get_new_crtc_state(commit, crtc);
}

struct drm_plane_state *ochre_drm_atomic_get_new_plane_state(struct drm_atomic_commit *commit,
							     struct drm_plane *plane)
{
	return drm_atomic_get_new_plane_state(commit, plane);
}

struct drm_connector_state *
ochre_drm_atomic_get_new_connector_state(struct drm_atomic_commit *commit,
					 struct drm_connector *connector)
{
	return drm_atomic_get_new_connector_state(commit, connector);
}

bool ochre_drm_atomic_crtc_needs_modeset(const struct drm_crtc_state *state)
{
	return drm_atomic_crtc_needs_modeset(state);
}

void ochre_drm_atomic_commit_get(struct drm_atomic_commit *commit)
{
	drm_atomic_commit_get(commit);
}

void ochre_drm_atomic_commit_put(struct drm_atomic_commit *commit)
{
	drm_atomic_commit_put(commit);
}

void ochre_drm_crtc_commit_get(struct drm_crtc_commit *commit)
{
	drm_crtc_commit_get(commit);
}

void ochre_drm_crtc_commit_put(struct drm_crtc_commit *commit)
{
	drm_crtc_commit_put(commit);
}

#ifdef CONFIG_DRM_PANIC
unsigned long ochre_drm_panic_lock(struct drm_device *dev)
{
	unsigned long flags;

	drm_panic_lock(dev, flags);
	return flags;
}

void ochre_drm_panic_unlock(struct drm_device *dev, unsigned long flags)
{
	drm_panic_unlock(dev, flags);
}
#endif

/* Buses */

#ifdef CONFIG_PCI
int ochre_aperture_remove_conflicting_pci_devices(struct pci_dev *dev, const char *name)
{
	return aperture_remove_conflicting_pci_devices(dev, name);
}

bool ochre_pci_is_vga(struct pci_dev *dev)
{
	return pci_is_vga(dev);
}

bool ochre_pci_dev_msi_enabled(struct pci_dev *dev)
{
	return pci_dev_msi_enabled(dev);
}
#endif

#ifdef CONFIG_DRM_OCHRE_FIRMWARE
bool ochre_efi_has_memory_map(void)
{
	return efi_enabled(EFI_MEMMAP);
}

u64 ochre_screen_info_lfb_base(const struct screen_info *screen)
{
	return __screen_info_lfb_base(screen);
}

u64 ochre_screen_info_lfb_size(const struct screen_info *screen)
{
	return __screen_info_lfb_size(screen, screen_info_video_type(screen));
}
#endif

#ifdef CONFIG_DRM_OCHRE_VIRTIO
int ochre_virtio_find_vqs(struct virtio_device *dev, unsigned int count, struct virtqueue **queues,
			  struct virtqueue_info *info)
{
	return virtio_find_vqs(dev, count, queues, info, NULL);
}

bool ochre_xen_domain(void)
{
	return xen_domain();
}

void ochre_virtio_device_ready(struct virtio_device *dev)
{
	virtio_device_ready(dev);
}

bool ochre_virtio_test_bit(const struct virtio_device *dev, unsigned int bit)
{
	return __virtio_test_bit(dev, bit);
}

u32 ochre_virtio_cread32(struct virtio_device *dev, unsigned int offset)
{
	return virtio_cread32(dev, offset);
}

void ochre_virtio_cwrite32(struct virtio_device *dev, unsigned int offset, u32 value)
{
	virtio_cwrite32(dev, offset, value);
}
#endif

/* V4L2 */

kuid_t ochre_make_current_kuid(uid_t uid)
{
	return make_kuid(current_user_ns(), uid);
}

int ochre_inode_read_permission(const struct cred *cred, struct inode *inode)
{
	scoped_with_creds(cred)
		return inode_permission(&nop_mnt_idmap, inode, MAY_READ);
}

#ifdef CONFIG_DRM_OCHRE_CAPTURE
bool ochre_mod_delayed_work(struct workqueue_struct *queue, struct delayed_work *work,
			    unsigned long delay)
{
	return mod_delayed_work(queue, work, delay);
}

void ochre_init_capture_work(struct delayed_work *work, work_func_t func)
{
	INIT_DELAYED_WORK(work, func);
}

int ochre_video_register_device(struct video_device *video)
{
	return video_register_device(video, VFL_TYPE_VIDEO, -1);
}

bool ochre_video_is_registered(struct video_device *video)
{
	return video_is_registered(video);
}

bool ochre_vb2_is_busy(struct vb2_queue *queue)
{
	return vb2_is_busy(queue);
}
#endif

/* Files and vector registers */

unsigned long ochre_file_count(struct file *file)
{
	return file_count(file);
}

#ifdef CONFIG_X86_64
bool ochre_may_use_avx(void)
{
	return boot_cpu_has(X86_FEATURE_AVX) && irq_fpu_usable();
}

void ochre_kernel_fpu_begin(void)
{
	kernel_fpu_begin();
}
#endif
