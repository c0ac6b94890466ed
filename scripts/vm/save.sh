#!/bin/bash
# The last program before the guest reboots. It writes what a disk would keep to the guest's one block device.
cd / && tar -cf /dev/vda etc var/lib usr/bin/pfshaper* usr/lib/systemd/{system,network} usr/share/doc
