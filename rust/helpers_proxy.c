// SPDX-License-Identifier: GPL-2.0
/* Shims for the proxies of other drivers' devices. Part of helpers.c. */

#ifdef CONFIG_DRM_OCHRE_PROXY

void ochre_init_worker_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

void *ochre_vmalloc_user(unsigned long size)
{
	return vmalloc_user(size);
}

void ochre_vm_flags_set_sealed(struct vm_area_struct *vma)
{
	vm_flags_set(vma, VM_SEALED | VM_IO | VM_DONTCOPY);
}

bool ochre_can_mmap_file(struct file *file)
{
	return can_mmap_file(file);
}

int ochre_vfs_mmap(struct file *file, struct vm_area_struct *vma)
{
	return vfs_mmap(file, vma);
}

bool ochre_is_char_device(const struct inode *inode, unsigned int major)
{
	return S_ISCHR(inode->i_mode) && imajor(inode) == major;
}

void ochre_module_get(struct module *module)
{
	__module_get(module);
}

void ochre_module_put(struct module *module)
{
	module_put(module);
}

bool ochre_dev_is_pci(const struct device *dev)
{
	return dev_is_pci(dev);
}

#ifdef CONFIG_PCI
u16 ochre_pci_dev_id(struct pci_dev *dev)
{
	return pci_dev_id(dev);
}

int ochre_pci_domain_nr(struct pci_dev *dev)
{
	return pci_domain_nr(dev->bus);
}
#endif

bool ochre_drm_core_check_feature(const struct drm_device *dev, u32 feature)
{
	return drm_core_check_feature(dev, feature);
}

bool ochre_drm_drv_uses_atomic_modeset(struct drm_device *dev)
{
	return drm_drv_uses_atomic_modeset(dev);
}

bool ochre_drm_connector_is_unregistered(struct drm_connector *connector)
{
	return drm_connector_is_unregistered(connector);
}

#endif
